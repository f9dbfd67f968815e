"""The pages, the JSON API and the metrics. docs/dashboard.md and docs/integrations.md."""
