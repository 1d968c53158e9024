WITH $observations
SELECT *
FROM observations
WHERE $usable
ORDER BY draw ASC
LIMIT $size
