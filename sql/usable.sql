WITH $observations
SELECT *
FROM observations
WHERE $usable
