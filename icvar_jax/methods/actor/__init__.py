"""An actor that proposes actions which are too many to list, and a critic that judges them."""
