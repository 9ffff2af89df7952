"""What goes into the machine: both kinds of controller, and their files."""
