"""The greedy search that chooses each ad's seeds, and the sample of RR sets on which it ranks the candidates."""
