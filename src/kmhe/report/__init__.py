"""One self-contained page on how well a model estimates a plant: `of_*.py` gather, and `page.py` writes."""
