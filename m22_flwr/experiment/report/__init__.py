"""Reports: from run folders to one table of results, and from that table to figures and a page."""
