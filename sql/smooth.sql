-- The table functions behind gpasql.register. They need the macros for times from gpa.sql.

-- An option that was left out has the type BIT.
CREATE OR REPLACE MACRO gpa_given(v) AS typeof(v) <> 'BIT';
CREATE OR REPLACE MACRO gpa_optional(v BIT) AS NULL::BOOLEAN, (v) AS v;

-- A value rounded to 53 - k binary digits, where split is 2^k. This is Veltkamp's splitting.
CREATE OR REPLACE MACRO gpa_rounded(v, split) AS v * (split + 1) - (v * (split + 1) - v);

CREATE OR REPLACE MACRO gpa_typical(v, draw) AS
    list_sort([arg_min(v, draw), arg_max(v, draw), arg_min(v, xor(draw, 1::UBIGINT << 63))], 'ASC')[2];

CREATE OR REPLACE MACRO gpa_quantiles(q DOUBLE[]) AS q, (q DOUBLE) AS [q];

-- The column "group", from a curve's group and quantile, and the types of `by` and `quantile`.
CREATE OR REPLACE MACRO gpa_group(g, q, sample BIT, asked DOUBLE[]) AS q,
    (g, q, sample, asked DOUBLE[]) AS {'by': g, 'quantile': q},
    (g, q, sample, asked DOUBLE) AS g;

-- The places of `at` as numbers, and back. Places that were given stay whole dates.
CREATE OR REPLACE MACRO gpa_asked(places BIT, sample) AS NULL::DOUBLE[],
    (places, sample) AS list_transform(places, lambda place: CASE
        WHEN typeof(place) = 'VARCHAR' AND regexp_matches(typeof(sample), 'DATE|TIME|INTERVAL')
            THEN gpa_number(cast_to_type(place, sample))
        ELSE gpa_number(place)
    END);
CREATE OR REPLACE MACRO gpa_shown(v, sample DATE, places) AS v::DATE,
    (v, sample DATE, places BIT) AS v,
    (v, sample, places) AS v;

CREATE OR REPLACE MACRO gpa_smooth(
    gpa_source, gpa_x, gpa_y,
    "by" := NULL::BIT, bandwidth := 'auto', derivative := 0, period := NULL, level := 0.95,
    quantile := NULL::DOUBLE, weights := NULL::BIT, counts := NULL::BIT, sd := NULL::BIT,
    cluster := NULL::BIT, "at" := NULL::BIT
) AS TABLE
$rollup,
gpa_points AS (
    SELECT unnest("gpasql points"(number, gpa_asked(gpa_at_places, gpa_sample), gpa_level), recursive := true)
    FROM (SELECT "at" AS gpa_at_places, level::DOUBLE AS gpa_level),
        gpa_model, (SELECT sample AS gpa_sample FROM gpa_kinds)
)
SELECT
    gpa_group(g, share, g_sample, gpa_asked_shares) AS "group", gpa_shown(gpa_place(place, sample), sample, gpa_at_places) AS x,
    estimate, se, lower, upper
FROM (SELECT quantile AS gpa_asked_shares, "at" AS gpa_at_places), gpa_kinds,
    gpa_points JOIN gpa_groups USING (curve)
ORDER BY curve ASC, share ASC, place ASC;

CREATE OR REPLACE MACRO gpa_fitted(
    gpa_source, gpa_x, gpa_y,
    "by" := NULL::BIT, bandwidth := 'auto', derivative := 0, period := NULL,
    quantile := NULL::DOUBLE, weights := NULL::BIT, counts := NULL::BIT, sd := NULL::BIT,
    cluster := NULL::BIT
) AS TABLE
$rollup
SELECT * EXCLUDE ("gpasql fitted"), unnest("gpasql fitted")
FROM (
    SELECT *, "gpasql fitted"(
        (SELECT gpa_model.number FROM gpa_model), hash(gpa_optional("by")), gpa_number(gpa_x), gpa_response(gpa_y)
    ) AS "gpasql fitted"
    FROM query_table(gpa_source)
);
