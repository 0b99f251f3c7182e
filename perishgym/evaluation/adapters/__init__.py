"""From whatever a user passes as a policy to one `PolicyAdapter`. Start with `protocol.py`."""
