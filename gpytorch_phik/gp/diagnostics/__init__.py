"""`faults.py` finds faulty readings, `worst.py` names one, and `misfit.py` warns of a misfit."""
