-- The order service's table. PostgreSQL checks a deferred constraint only at the commit, so an order with a reference
-- that has been used shows what a failed commit does.
CREATE TABLE IF NOT EXISTS orders (
  id uuid PRIMARY KEY, tenant text NOT NULL, reference text NOT NULL, item text NOT NULL, quantity int NOT NULL,
  UNIQUE (tenant, reference) DEFERRABLE INITIALLY DEFERRED
);

-- The stock service's tables.
CREATE TABLE IF NOT EXISTS items (tenant text, item text, total int NOT NULL, PRIMARY KEY (tenant, item));
CREATE TABLE IF NOT EXISTS reservations (
  tenant text, order_id uuid, item text, quantity int NOT NULL, PRIMARY KEY (tenant, order_id)
);
INSERT INTO items VALUES ('acme', 'tea', 100), ('globex', 'tea', 100) ON CONFLICT DO NOTHING;
