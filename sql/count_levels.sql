WITH $observations
SELECT $counts
FROM observations
WHERE $usable
