"""Case files and tables of increments, as people save them."""
