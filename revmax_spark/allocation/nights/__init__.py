"""The parts of a campaign that span several nights: learning from the feed, pacing, and who is free to be hired."""
