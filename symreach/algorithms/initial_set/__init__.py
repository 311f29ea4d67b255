"""From the initial set as the user gave it to a `propagation.initial.InitialSet`."""
