"""The search's device code. `serial` and `parallel` schedule the same functions in two ways."""
