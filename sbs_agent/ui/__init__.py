"""What all commands share in facing people: flags, messages on the terminal, and HTML pages.

It may import `control`, and the helpers at the top of `sbs_agent`.
"""
