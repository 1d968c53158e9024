WITH $observations
SELECT left(md5(concat(count(*), ':', sum(hash(hash($columns))))), 16) AS digest
FROM observations
