"""Files for people and for ParaView."""
