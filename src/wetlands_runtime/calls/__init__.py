"""From what a caller wrote to jobs: `target` says what runs, and `options` how."""
