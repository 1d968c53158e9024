WITH $observations
-- A few rows: a typical y to centre on, and a hint of long tails.
SELECT *
FROM observations
WHERE $usable
LIMIT $size
