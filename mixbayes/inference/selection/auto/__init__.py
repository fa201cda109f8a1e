"""The default selector: a search scored by unpenalised refits."""
