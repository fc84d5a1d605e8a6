"""The label-synchronous search of attention models. Start with `search.py`."""
