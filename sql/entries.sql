    JOIN (
        SELECT unnest($entries)::BIGINT AS entry, unnest($fitted) AS fitted
    ) USING (entry)
