"""The `demo` command: the controller's whole loop on agent processes, a fill, and real cells over HTTP.

Only `cli` imports it. It may import every folder of the emulator but `estimate` and `experiments`.
"""
