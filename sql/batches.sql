WITH extended AS (
    SELECT
        $columns
    FROM source
)
FROM extended
