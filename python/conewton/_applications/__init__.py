"""Ready applications, built on the public interface."""
