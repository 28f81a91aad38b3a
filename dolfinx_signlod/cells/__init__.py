"""From the form to one matrix per coarse cell, and the operator I_H."""
