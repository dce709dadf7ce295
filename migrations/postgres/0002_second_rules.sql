-- No table changes. The records now hold what release 0.1 would ignore (revoked keys, removals under way), and this
-- version number keeps that release from serving them.
SELECT 1;
