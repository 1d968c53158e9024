WITH $observations,
scaled AS (
    SELECT $curve AS curve, $x AS x, $t AS t
    FROM observations$join
    WHERE $usable
)
-- Bins keep their exact ends, so that an empty stretch is crossed in one step.
SELECT
    curve,
    (CASE WHEN t < 0 THEN -1 WHEN t < $bins THEN floor(t) ELSE $bins + (t > $bins + 1)::INTEGER END)::SMALLINT AS bin,
    min(x) AS low,
    max(x) AS high,
    count(*) AS n
FROM scaled
GROUP BY ALL
