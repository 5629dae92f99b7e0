"""Events in, snapshots out."""
