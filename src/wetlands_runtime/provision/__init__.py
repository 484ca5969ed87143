"""Building, finding and activating environments. Workers never import this package.

Input:     recipe, entries, commands, files, requirements, manifests, text
Building:  build, uv, conda, conda_child, interpreters, process
On disk:   store, leases, inventory
Using:     installation, built_site, prefix, activation
"""
