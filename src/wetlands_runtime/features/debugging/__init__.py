"""Debugging a function where it runs.

- pdb runs in the worker (`worker`, `debugger`, `remote_prompt`), and its prompt is at the host (`stops`,
  `consoles`). `post_mortem` is the launch option.
- `editors` keeps timeouts from a worker that an editor has stopped.
- `stacks` shows where a function was when it timed out.
"""
