WITH $observations
-- The sum may need 128 bits.
SELECT count(*) AS n, coalesce(sum(hash(hash($columns))), 0)::VARCHAR AS hashes
FROM observations
