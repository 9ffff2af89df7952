"""The output folders of the commands, ParaView files, and the exported plant."""
