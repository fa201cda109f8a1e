"""What is modelled: formulas, designs and families. Private."""
