"""The commands `replay`, `live`, `start` and `examples`.

They may import every folder of the emulator but `demo`, `estimate` and `experiments`.
"""
