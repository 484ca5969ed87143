"""Get code to a process that has nothing of ours or the user's installed.

`definitions` chooses how a function or class goes: by name, by its file (`locations`, `modules`, `folders`)
or by value (`functions`, `classes`, `generated`, `type_hints`), with `source` in place of bytecode between
Python versions.
`scopes` says what a call may import, `loans` and `initializers` lend a worker the package of the called
code, and `packages` lends it the package of a strategy's plugin. `file_versions` says whether a file has
changed, for `edits` on the host and `loaded_files` in a worker.
"""
