"""What `safe` and `goal` ask: conditions that may have names, and may look ahead in time.

| File | Job |
|---|---|
| `operators` | `always`, `eventually` and `until`, as SymPy conditions |
| `reading` | The arguments `safe` and `goal`, as the requirements of a `Problem` |
| `windows` | A condition's windows in steps, with its negations pushed inwards |
| `monitor` | Decides a requirement from a table of monitored values, or of bounds on them |
| `counters` | A bounded response as a state that counts the steps of waiting |
"""
