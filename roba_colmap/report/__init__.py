"""What a job did: `report.json`, the summary and the figure."""
