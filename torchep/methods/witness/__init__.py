"""A lower bound from pairs of raw frames, which assumes no model of the motion."""
