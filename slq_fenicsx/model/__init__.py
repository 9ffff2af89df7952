"""The problem as users state it, and the validation that puts it into a normal form.

`Problem` (on a mesh) and `Plant` (as matrices) keep the user's arguments as they were given.
`CheckedProblem` and `CheckedPlant` are their validated forms, which the rest of the package reads.

Throughout this folder, `key` is the name of an input in error messages, such as
"sensors[0].noise", and `given` is the user's value before validation.
"""
