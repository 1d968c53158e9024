$unadjusted,
-- y net of the controls, at their means.
observations AS (
    SELECT observations.* REPLACE ($y AS y)
    FROM unadjusted AS observations$join
)
