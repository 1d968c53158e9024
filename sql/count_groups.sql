WITH $observations
SELECT approx_count_distinct(hash($groups)) AS estimate
FROM observations
