"""Get code to a process that has nothing of ours or the user's installed.

`definitions` chooses how a function or class goes: by name, by its file (`locations`, `modules`, `folders`)
or by value (`functions`, `classes`, `generated`, `type_hints`), with `source` in place of bytecode between
Python versions.
`packages` lends a worker a plugin's package.
"""
