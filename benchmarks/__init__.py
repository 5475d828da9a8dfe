"""Studies of accuracy and speed that take too long for the tests."""
