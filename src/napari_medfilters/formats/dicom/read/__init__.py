"""From files to frames, stacks and scans."""
