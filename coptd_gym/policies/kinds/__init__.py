"""The kinds of policy that a user can pass as a behavior or a target."""
