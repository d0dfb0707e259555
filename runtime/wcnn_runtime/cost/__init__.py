"""What a model costs: time, memory and arithmetic, and the machine that they were measured on."""
