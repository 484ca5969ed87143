"""Building, finding and activating environments. Workers never import this package.

Each line imports only from those above it:

secrets, errors            how faults are told
commands, prefix           shell commands as users give them; what is where in an environment
recipes/                   reading and checking what a user asks for; starts no process
tools/                     running uv, rattler, shells and interpreters
installation               an interpreter that tasks can run in
builds/                    what `create` makes and keeps on disk
opening                    from a name, a recipe or a path to an installation
build_task                 a build in the background
"""
