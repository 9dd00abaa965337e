"""`sbs-emulate demo`: the controller's whole loop on agent processes, and then real cells over HTTP."""
