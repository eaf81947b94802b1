"""What everything else builds on: spectrum, pulse, counter, and the shape of a result."""
