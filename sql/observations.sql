observations AS (
    SELECT
        $columns
    FROM source$filter
)
