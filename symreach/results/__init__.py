"""What a question returns, and how it is filled in from what an algorithm has found.

Each public class has a file of its name. `reaching` and `verifying` pose their question to the
algorithms, and make the `Tube` or the `Verdict`.
"""
