-- The table function behind gpasql.register. It needs the macros for times from gpa.sql.

-- A value rounded to so many binary digits, by Veltkamp's splitting.
CREATE OR REPLACE MACRO gpa_rounded(v, digits) AS
    v * (2 ** (53 - digits) + 1) - (v * (2 ** (53 - digits) + 1) - v);

CREATE OR REPLACE MACRO gpa_smooth(
    gpa_source, gpa_x, gpa_y,
    "by" := NULL::BOOLEAN, bandwidth := 'auto', derivative := 0, period := NULL, level := 0.95
) AS TABLE
WITH gpa_rows AS NOT MATERIALIZED (
    SELECT *, CASE WHEN cycle IS NULL THEN raw ELSE start + fmod(raw - start, cycle) END AS x
    FROM (
        SELECT
            "by" AS g, gpa_x AS sample, gpa_number(gpa_x) AS raw, gpa_y::DOUBLE AS y,
            "gpasql cycle"(period::VARCHAR, typeof(gpa_x)) AS cycle,
            "gpasql cycle start"(typeof(gpa_x)) AS start
        FROM query_table(gpa_source)
    )
    WHERE isfinite(raw + y)
),
-- Sums are taken about a typical row: the middle one of three, which one outlier cannot spoil.
gpa_groups AS MATERIALIZED (
    SELECT
        g, row_number() OVER () AS curve, any_value(sample) AS sample, min(x) AS low, max(x) AS high,
        list_sort([first(x), avg(x), last(x)], 'ASC')[2] AS x0,
        first(y) AS y0
    FROM gpa_rows
    GROUP BY g
),
-- Bins keep 11 digits of x's distance from that row, and 8 of its distance from zero.
gpa_bins AS (
    SELECT
        curve, count(*) AS n, first(x) AS one, last(x) AS other,
        sum(dx) AS dx, sum(dy) AS dy, sum(dy * dy) AS dyy
    FROM (
        SELECT curve, x, x - x0 AS dx, y - y0 AS dy
        FROM gpa_rows JOIN gpa_groups ON gpa_rows.g IS NOT DISTINCT FROM gpa_groups.g
    )
    GROUP BY curve, gpa_rounded(dx, 11) + gpa_rounded(x, 8)
),
gpa_points AS (
    SELECT unnest("gpasql smooth"(
        (SELECT list(gpa_bins) FROM gpa_bins),
        (SELECT list({'curve': curve, 'label': g::VARCHAR, 'low': low, 'high': high, 'x0': x0, 'y0': y0})
            FROM gpa_groups),
        (SELECT typeof(any_value(sample)) FROM gpa_groups),
        bandwidth::VARCHAR, derivative::DOUBLE, period::VARCHAR, level::DOUBLE
    ), recursive := true)
)
SELECT g AS "group", gpa_place(place, sample) AS x, estimate, se, lower, upper
FROM gpa_points LEFT JOIN gpa_groups USING (curve)
ORDER BY g ASC NULLS LAST, place ASC;
