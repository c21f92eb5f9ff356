"""A recorded run as one HTML file. The operator's page shares its charts."""
