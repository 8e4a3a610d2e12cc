"""Reading a payload of any version: its update, its model, or an account of its bytes."""
