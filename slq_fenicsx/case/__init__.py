"""Case files and tables of Wiener increments: reading, validation, and building a `Problem`."""
