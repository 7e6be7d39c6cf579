"""Workers sketch what their consumer group gives them, and a reducer adds the sketches."""
