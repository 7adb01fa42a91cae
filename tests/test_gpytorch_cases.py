"""GPyTorch's own test cases for kernels and means, on our modules."""

import unittest

import torch
from gpytorch.test import base_kernel_test_case as kernel_case
from gpytorch.test import base_mean_test_case as mean_case

from gpytorch_phik import (
    EmpiricalEnsembleKernel,
    Ensemble,
    EnsembleMean,
    HybridKernel,
    MLMCKernel,
    MultilevelEnsemble,
)


def waves(x):
    return torch.sin(x.sum(-1, keepdim=True) * torch.linspace(0.1, 2, 6))


def damped_waves(x):
    return 0.8 * waves(x)


class TestEmpirical(kernel_case.BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return EmpiricalEnsembleKernel(Ensemble.from_function(waves), **kwargs)


class TestMLMC(kernel_case.BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        fine, coarse = Ensemble.from_function(waves), Ensemble.from_function(damped_waves)
        return MLMCKernel(MultilevelEnsemble(coarse, [(fine, coarse)]), **kwargs)


class TestHybrid(kernel_case.BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return HybridKernel(EmpiricalEnsembleKernel(Ensemble.from_function(waves)), **kwargs)


class TestMean(mean_case.BaseMeanTestCase, unittest.TestCase):
    def create_mean(self):
        return EnsembleMean(Ensemble.from_function(waves), batch_shape=self.batch_shape or ())


class TestBatchMean(TestMean):
    batch_shape = torch.Size([3])


class TestMultiBatchMean(TestMean):
    batch_shape = torch.Size([2, 3])
