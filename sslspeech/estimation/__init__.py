"""What the tasks share of training: statistics, objectives, updates, trees and transforms."""
