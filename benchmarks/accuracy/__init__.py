"""How well the models decode seven real tasks."""
